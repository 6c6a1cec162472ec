"""The subcontrollers that users get, and their export."""
