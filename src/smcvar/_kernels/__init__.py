"""The backward kernel, and the matrices over pairs that it acts on.

Row k of the backward kernel B is the law of the parent of new particle k, given where that
particle is: B[k, i] ∝ W_prev[i] m(x_prev[i], x[k]). The paper calls it β, in equation (4.6). It
comes dense or in low rank (`factored`), or as a few draws from each row (`sampled`), of which the
genealogy is one case.
"""
