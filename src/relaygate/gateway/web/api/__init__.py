"""The routes, one module for each subject. `table` lists them all."""
