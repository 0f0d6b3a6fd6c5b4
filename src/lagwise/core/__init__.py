"""What every part uses: errors, notices, records, files, time steps, threads and processes."""
