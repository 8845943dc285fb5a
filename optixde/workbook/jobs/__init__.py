"""What there is to run, with which parameters, and what is kept between runs."""
