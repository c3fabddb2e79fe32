"""What a finished study is shown as: tables, plots and the page."""
