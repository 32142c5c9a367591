"""What every model of linear scores shares."""
