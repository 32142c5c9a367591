"""The E-step: responsibilities, with trimming and limits on sizes."""
