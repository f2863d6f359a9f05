# Trains any torch module on random patches. It is the trainer of your own networks, and of unet and residual-cnn.
_target_: sharpnet.training.modules.ModuleTrainer
_recursive_: false  # The trainer builds its loss and its optimiser itself.
epochs: 10
steps: 100
loss: mse
optimiser: adam
