"""The model's outputs as the loss reads them: whatever the link, they are the model's own."""

from typing import Any, NamedTuple

from jaxtyping import Float

from jaxpale._engine.ops import Array, namespace
from jaxpale._loss.scales import AsTheyAre, Logarithms
from jaxpale._models.backends import Facts
from jaxpale._models.meaning import Kind
from jaxpale._run import Run

KIND_OF_LINK = {"softmax": Kind.CLASSES, "sigmoid": Kind.LABELS}


class Outputs(NamedTuple):
    facts: Facts  # with the link that was asked for
    kind: Kind
    are_logits: bool  # of probabilities of that kind
    predicted: Float[Array, "outputs rows"]  # rows that weigh nothing repeat another's

    def scale(self, otherwise: Any) -> Any:
        """That of their kind, or `otherwise` for quantities."""
        adds_up_to_one = self.kind is Kind.CLASSES and len(self.predicted) > 1
        if self.are_logits:
            return Logarithms.of_logits(len(self.predicted), adds_up_to_one)
        if self.kind.is_probability:
            return Logarithms.of_probabilities(self.predicted, adds_up_to_one)
        if self.kind is Kind.RATES:
            return Logarithms.of_rates(self.predicted)
        return otherwise if self.kind is Kind.QUANTITIES else AsTheyAre()


def read_outputs(run: Run) -> tuple[Run, Outputs]:
    """Also gives the run whose predictions they are."""
    facts, meaning = run.facts, run.facts.meaning
    if meaning.exposure is not None:
        name = meaning.exposure
        raise ValueError(
            f"The model was fitted with an {name}, which its predictions for X leave out. Make "
            f"that a column of X, and pass lambda X: model.predict(X[columns], {name}=X['{name}']) "
            "with features=columns and the model's loss, such as loss='poisson'."
        )
    makes_probabilities = facts.link in KIND_OF_LINK
    if makes_probabilities and (meaning.kind.is_probability or meaning.kind is Kind.RATES):
        raise ValueError(
            f"link={facts.link!r} needs logits, but the model's outputs are {meaning.kind.value}. "
            "Leave link out."
        )
    # The softmax of some classes needs the logits of all.
    keeps_link = facts.link == "softmax" and facts.picked is not None
    if facts.link is not None and not keeps_link:
        run = run.without_link()
    predicted, weight = run.predict_table(), run.engine.fetch(run.data.weight)
    if weight is not None:
        xp = namespace(predicted, weight)
        predicted = xp.where(weight > 0, predicted, xp.asarray(predicted)[:, weight.argmax(), None])
    kind = KIND_OF_LINK.get(facts.link or "", meaning.kind)
    return run, Outputs(facts, kind, makes_probabilities and not keeps_link, predicted)
