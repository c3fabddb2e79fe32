"""How close a decoded image is to its original."""
