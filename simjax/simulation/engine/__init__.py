"""Running replications: chunks, threads, devices and summation."""
