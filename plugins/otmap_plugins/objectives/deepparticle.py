"""DeepParticle (Wang, Xin and Zhang, 2022), which DPOT extends."""

from otmap_plugins.objectives.dpot import DPOT


class DeepParticle(DPOT):
    """Minimises W2(T(x), y) alone. Nothing in the loss prefers the optimal map."""

    uses_global_generator = False
    supports_costs = True

    def __init__(
        self,
        n_gamma: int | None = None,
        batch_size: int | None = None,
        n_kappa: int | None = None,
        debias: bool | None = None,
    ) -> None:
        super().__init__(0.0, n_gamma, batch_size, n_kappa, debias)
