"""CompressAI's models, and models in their style."""
