"""What is built on solutions: the layers, the distribution, the losses and the kernel."""
