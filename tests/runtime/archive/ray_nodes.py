"""Run a Ray cluster of two nodes on loopback: print its address, and stop when stdin closes."""

import sys

from normocc.runtime._archive.ray_cluster import import_ray, without_api_server

if __name__ == "__main__":
    import_ray(loopback=True)
    from ray.cluster_utils import Cluster

    cluster = Cluster()
    try:
        with without_api_server():
            for _ in range(2):
                cluster.add_node(num_cpus=1, resources={"TPU": 0}, include_dashboard=False)
        print(cluster.address, flush=True)
        sys.stdin.read()
    finally:
        cluster.shutdown()
