# The set-up behind ./run. A stage records a digest of its inputs only when it has finished, so an
# interrupted or outdated stage runs again on the next call.

venv=$root/.venv
work=$root/.build

say() { echo "run: $*" >&2; }
fail() { say "$*"; exit 2; }
digest() { sha256sum | cut -c1-32; }
finished() { [ "$(cat "$venv/done.$1" 2>/dev/null)" = "$2" ]; }

quietly() {
  if ! "$@" >"$work/setup.log" 2>&1 </dev/null; then
    tail -n 30 "$work/setup.log" >&2
    fail "set-up failed; the whole log is $work/setup.log"
  fi
}

# Sets $ros to the sourced ROS 2 installation, or to "wheels".
find_ros() {
  local prefix prefixes
  ros=wheels
  IFS=: read -ra prefixes <<<"${AMENT_PREFIX_PATH:-}"
  for prefix in "${prefixes[@]}"; do
    if [ "$prefix" != "$venv" ] && [ -e "$prefix/share/rclpy/package.xml" ]; then ros=$prefix; fi
  done
}

check_tools() {
  command -v "$python" >/dev/null || fail "$python is missing (apt install python3)"
  "$python" -c 'import sys; sys.exit(sys.version_info < (3, 10))' ||
    fail "$python is older than 3.10; name another with PYTHON=python3.12"
  "$python" -c 'import ensurepip' 2>/dev/null || fail "venv is missing (apt install python3-venv)"
  "$python" -c 'import os, sys, sysconfig
sys.exit(not os.path.exists(sysconfig.get_path("include") + "/Python.h"))' ||
    fail "the Python headers are missing (apt install python3-dev)"
  command -v "${CXX:-c++}" >/dev/null || fail "a C++ compiler is missing (apt install g++)"
  command -v make >/dev/null || fail "make is missing (apt install make)"
  if [ "$ros" = wheels ]; then
    [ "$(uname -sm)" = "Linux x86_64" ] ||
      fail "the ROS 2 wheels exist for Linux x86_64 only; source a Jazzy installation first"
    "$python" -c 'import sys; sys.exit(sys.version_info >= (3, 14))' ||
      fail "the ROS 2 wheels need Python 3.10 to 3.13; name one with PYTHON=python3.12"
  fi
}

# The wheels' CMake files name the Python and numpy headers of the machine that built them.
mend_wheels() {
  "$venv/bin/python" - <<'PYTHON'
import pathlib, re, sys, sysconfig
import numpy

for file in pathlib.Path(sys.prefix, "share").glob("*/cmake/*.cmake"):
    old = file.read_text()
    new = re.sub(r'/opt/python/[^;"]*/numpy/_?core/include', lambda _: numpy.get_include(), old)
    new = re.sub(r'/opt/python/[^;"]*/include/python[\d.]+', lambda _: sysconfig.get_path("include"), new)
    if new != old:
        file.write_text(new)
PYTHON
}

make_venv() {
  local python=${PYTHON:-python3} key
  key=$({ echo "$root $ros"; cat "$root"/requirements/{ros-wheels,runtime}.txt; } | digest)
  if finished venv "$key" && [ -x "$venv/bin/python" ]; then return; fi
  check_tools
  rm -rf "$venv" "$work/build" "$work/install"
  local packages=(-r "$root/requirements/runtime.txt")
  command -v cmake >/dev/null || packages+=(cmake)
  if [ "$ros" = wheels ]; then
    say "installing ROS 2 Jazzy (community wheels) and the libraries into .venv; about a minute"
    quietly "$python" -m venv "$venv"
    packages+=(-r "$root/requirements/ros-wheels.txt" setuptools)
  else
    say "installing the libraries into .venv, on top of the ROS 2 in $ros"
    quietly "$python" -m venv --system-site-packages "$venv"
    # The installation's extension modules were compiled against its numpy: stay on that one.
    packages+=("$("$python" -c 'import numpy; print("numpy==" + numpy.__version__)')")
    command -v colcon >/dev/null || packages+=(colcon-common-extensions)
  fi
  touch "$venv/COLCON_IGNORE"
  quietly "$venv/bin/python" -m pip install --no-compile "${packages[@]}"
  [ "$ros" != wheels ] || mend_wheels
  echo "$key" >"$venv/done.venv"
}

add_test_tools() {
  local key
  key=$(digest <"$root/requirements/test.txt")
  if finished test "$key"; then return; fi
  say "installing the test tools"
  # pip takes a half-unpacked package for installed, so an interrupted attempt starts afresh.
  mv "$venv/done.venv" "$venv/paused.venv"
  quietly "$venv/bin/python" -m pip install --no-compile -r "$root/requirements/test.txt" \
    "$("$venv/bin/python" -c 'import numpy; print("numpy==" + numpy.__version__)')"
  mv "$venv/paused.venv" "$venv/done.venv"
  echo "$key" >"$venv/done.test"
}

build_package() {
  local key
  key=$(cd "$root" && { cat package.xml CMakeLists.txt msg/* srv/*; ls msg srv launch; } | digest)
  if finished build "$key" && [ -d "$work/install" ]; then return; fi
  say "building the messages with colcon"
  rm -f "$venv/done.build"
  rm -rf "$work/build" "$work/install"
  quietly colcon --log-base "$work/log" build --paths "$root" --symlink-install --merge-install \
    --build-base "$work/build" --install-base "$work/install" \
    --cmake-args "-DPython3_EXECUTABLE=$venv/bin/python" -DBUILD_TESTING=OFF
  echo "$key" >"$venv/done.build"
}

prepend() { export "$1=$2${!1:+:${!1}}"; }

set_up() {
  find_ros
  mkdir -p "$work"
  touch "$work/COLCON_IGNORE"
  exec 9>"$work/lock"
  flock -n 9 || { say "waiting for another ./run to finish the set-up"; flock 9; }
  make_venv
  prepend PATH "$venv/bin"
  if [ "$ros" = wheels ]; then
    prepend AMENT_PREFIX_PATH "$venv"
    prepend CMAKE_PREFIX_PATH "$venv"
  fi
  [ "${2:-}" != test ] || add_test_tools
  build_package
  exec 9>&-
  prepend PATH "$work/install/bin"
  prepend AMENT_PREFIX_PATH "$work/install"
  prepend LD_LIBRARY_PATH "$work/install/lib"
  prepend PYTHONPATH "$(echo "$work"/install/lib/python3*/site-packages)"
  prepend PYTHONPATH "$root"
}
