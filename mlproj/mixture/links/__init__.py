"""Must-links and cannot-links, as a graph to be coloured with the components.

A chunklet is a set of rows that must-links join, or one row that has only cannot-links. The
chunklets are the nodes, and the cannot-links the edges. Potentials are components by nodes: the log
of each component's weight times its density for the node's rows, or -inf against a label.
"""
