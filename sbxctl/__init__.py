"""The client side of sbxd."""
