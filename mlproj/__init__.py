"""Maximum-likelihood classification and clustering under constraints."""
