"""The published methods: classic Rosen, Zabotin and Wolfe."""
