"""The networks of the learned method, and the file that holds their weights."""
