"""What both servers record of flights, and how it is read."""
