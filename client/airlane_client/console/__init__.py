"""`airlane console`: a page on loopback that shows and does what one profile may."""
