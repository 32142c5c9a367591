"""The E-step: responsibilities under labels, links, trimming and limits on sizes."""
