"""The search that takes any problem: relax the model, fix its integers, and solve the rest exactly."""
