"""What the methods are made of: the forward pass, the two backward passes, and checkpoints."""
