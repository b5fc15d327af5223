"""What the features share: reading the input and the model, kernels, draws and linear algebra."""
