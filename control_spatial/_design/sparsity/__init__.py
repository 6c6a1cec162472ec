"""Which links, inputs and sensors of a design matter."""
