"""Reading a user's file in a process of its own, which has a limit on its memory and can be stopped at any moment."""
