"""Tables in, tables and plots out, saving and loading."""
