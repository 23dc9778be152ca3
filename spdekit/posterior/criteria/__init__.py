"""How well a model predicts its own data: DIC, WAIC and leave-one-out."""
