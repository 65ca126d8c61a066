"""The prox of a sum of terms fᵢ(Kᵢz − cᵢ), by ADMM in plain torch operations.

With x = Kz − c, a pair (x, y) in which y is a subgradient of f at x solves the problem exactly when

    x = K(β − Kᵀy) − c,    and then    θ = β − Kᵀy.

Any v gives such a pair, x = prox_f(v) and y = v − x, so v is all the state there is, and the miss in
this one equation certifies it. ADMM gets near, Newton's method on the equation finishes, and the
equation's linearisation is the backward pass.
"""
