import sys

from support.schedules import run

print(run(int(sys.argv[1]), trace=print))
