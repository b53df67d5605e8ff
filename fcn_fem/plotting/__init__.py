"""Every picture, as a Matplotlib figure. `io.pictures` saves them."""
