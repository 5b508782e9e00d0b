"""Files that setup.py copies to the top of site-packages, so that no import is needed."""
