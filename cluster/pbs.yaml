# Workers as PBS jobs. Needs the extras `jobqueue` and `tls`.
format_version: 1
kind: pbs
workers: 8            # jobs, each replaced if it is cancelled or runs out of time
cores: 4
memory: 16GB
walltime: "02:00:00"
interface: ib0        # the network that joins the nodes: `ip -brief address` lists them
wait: 7200            # seconds for which all jobs may sit in the queue
# queue: workq
# account: my-lab
# directives: [-l place=free]
# setup: [module load python]
# shared_folder: /scratch/my-lab/glarp
