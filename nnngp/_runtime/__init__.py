"""What every layer needs of the machine: precision, compiling, threads, files and errors."""
