"""The Evaluator, the store and the executors."""
