"""The commands.

`commonack --help` imports every module here. So they import the lab and rich only inside their
functions, since those take a second to load.
"""
