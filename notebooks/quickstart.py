"""Train a small Flax network on scikit-learn's diabetes table, and see what it depends on."""

import jax.numpy as jnp
import optax
from flax import nnx
from sklearn.datasets import load_diabetes

import jaxpale

# 442 patients. Several blood measurements are strongly correlated, and sex is categorical.
X, y = load_diabetes(return_X_y=True, as_frame=True, scaled=False)
inputs, targets = jnp.asarray(X.to_numpy()), jnp.asarray(y.to_numpy())
mean, scale = inputs.mean(0), inputs.std(0)


class Network(nnx.Module):
    def __init__(self, rngs):
        self.hidden = nnx.Linear(10, 16, rngs=rngs)
        self.output = nnx.Linear(16, 1, rngs=rngs)

    def __call__(self, rows):
        hidden = nnx.tanh(self.hidden((rows - mean) / scale))
        return targets.mean() + targets.std() * self.output(hidden)[:, 0]


@nnx.jit
def train_step(model, optimizer):
    def loss(model):
        return jnp.mean((model(inputs) - targets) ** 2) / targets.var()

    unexplained, grads = nnx.value_and_grad(loss)(model)
    optimizer.update(model, grads)
    return unexplained


model = Network(nnx.Rngs(0))
optimizer = nnx.Optimizer(model, optax.adamw(0.01, weight_decay=1.0), wrt=nnx.Param)
for _ in range(300):
    unexplained = train_step(model, optimizer)
print(f"R² on the training rows: {1 - unexplained:.2f}\n")

found = jaxpale.explain(model, X, categorical=["sex"])
print(found, found.terms(X[:1]), sep="\n\n")
found.plot().savefig("importance.png", dpi=100)
found.to_html("report.html")
print("\nSaved importance.png and report.html")
