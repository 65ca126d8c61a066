"""The prior that a proximal map induces on θ, in the cases where it has a closed form."""
