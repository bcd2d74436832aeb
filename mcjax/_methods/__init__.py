"""The methods of `infer`, each of which samples an `Objective`, and their one judge."""
