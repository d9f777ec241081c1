"""What is measured: power, its course within a trial, coherency, or curves as they are."""
