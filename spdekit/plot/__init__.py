"""Drawing with matplotlib, from plain arrays and tables. Nothing here knows about models or fits."""
