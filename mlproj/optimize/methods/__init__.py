"""Methods that follow their papers: the extended Rosen method, Zabotin's and Wolfe's."""
