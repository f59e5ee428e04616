"""What the commands show: tables, progress, notices and the file of --report."""
