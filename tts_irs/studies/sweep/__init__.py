"""Settings × schemes × seeds from one file: plan the jobs, run them, write what they found."""
