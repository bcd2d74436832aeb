"""The verdict as a classifier: how often is it wrong, on targets whose answers are known?"""
