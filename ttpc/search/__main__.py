"""`python -m ttpc.search`: say how the exact search runs on this machine."""

import torch

from ttpc.search.paths import MEANINGS, search_path

if __name__ == "__main__":
    for device in filter(None, (torch.device("cpu"), torch.accelerator.current_accelerator(check_available=True))):
        print(f"{device.type}: {search_path(device)} ({MEANINGS[search_path(device)]})")
