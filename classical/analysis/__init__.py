"""One illustrated page that shows how transform coding treats a picture."""

from ratelab.classical.analysis.page import analysis_page

__all__ = ["analysis_page"]
