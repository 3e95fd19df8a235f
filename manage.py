#!/usr/bin/env python
"""`python manage.py X` is `cosmotap X`."""

from tapservice.cli import main

if __name__ == "__main__":
    main()
