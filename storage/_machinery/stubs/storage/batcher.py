from storage._machinery.batcher import Batcher

__all__ = ["Batcher"]
