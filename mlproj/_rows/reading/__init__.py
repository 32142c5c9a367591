"""Read X, raw tables, labels and groups from the forms that users have them in."""
