# snakemake all --workflow-profile profiles/slurm
# Each rule names its own threads, memory, run time and GPUs.
executor: slurm
jobs: 50
# The threads of a timing job, which has a node to itself. The paper used six.
cores: 6
local-cores: 1
# A cylinder that is preempted, or runs out of time, goes on from its checkpoint.
retries: 2
latency-wait: 60
keep-going: true
rerun-incomplete: true
# If your cluster needs them:
# default-resources:
#   slurm_account: my-project
#   slurm_partition: cpu
# set-resources:
#   performance:
#     slurm_partition: gpu
