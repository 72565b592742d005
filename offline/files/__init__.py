"""From a user's file to a model or a table: the work of `fit`, `forecast`, `simulate` and `smooth`."""
