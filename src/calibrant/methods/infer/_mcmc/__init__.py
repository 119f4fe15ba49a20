"""What `metropolis` and `de-mc` share. All of it works in the coordinates of `from_normal`."""
