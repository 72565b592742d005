"""The work of the commands that look at or feed an application's topics."""
