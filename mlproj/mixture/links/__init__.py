"""Must-links and cannot-links, as a graph-colouring problem.

A chunklet is a set of rows that must-links join, or one row that has only cannot-links. The
chunklets are the graph's nodes, the cannot-links are its edges, and the mixture's k components are
the colours. A colouring is proper if no edge has the same colour at both ends. A part of the graph
is always called a "connected component" in full.

Edges are an (m, 2) array of node numbers. Potentials are a (k, n_nodes) array: the log of each
component's weight times its density for the node's rows, or -inf where a label forbids the colour.
A colouring's score is the sum of its nodes' potentials. Beliefs are the nodes' marginal
probabilities, in the same shape.
"""
