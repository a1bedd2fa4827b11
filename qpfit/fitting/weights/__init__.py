"""What every fit shares: the rows of the QP, its weights, and a potential that is the model's own."""
