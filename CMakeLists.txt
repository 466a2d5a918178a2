cmake_minimum_required(VERSION 3.20...4.0)
project(wrom LANGUAGES CXX)

if(NOT CMAKE_BUILD_TYPE)
  set(CMAKE_BUILD_TYPE Release)
endif()
find_package(Python 3.12 REQUIRED COMPONENTS Interpreter Development.Module)

# The modules use Python's stable ABI, so one build serves 3.12 and later.
function(add_python_module name source package)
  Python_add_library(${name} MODULE ${source})
  set_target_properties(${name} PROPERTIES SUFFIX ".abi3.so" CXX_VISIBILITY_PRESET hidden)
  target_compile_definitions(${name} PRIVATE Py_LIMITED_API=0x030C0000)
  target_compile_features(${name} PRIVATE cxx_std_17)
  target_compile_options(${name} PRIVATE -Wall -Wextra)
  install(TARGETS ${name} LIBRARY DESTINATION ${package})
endfunction()

add_python_module(_thread_mask solvers/wrom/base/_thread_mask.cpp wrom/base)
add_python_module(_kernel solvers/kernel/module.cpp wrom/native)
# Sums may be reordered, so that they vectorise. NaN and infinity keep their meaning.
target_compile_options(_kernel PRIVATE -O3 -Wno-psabi -ffp-contract=fast
                       -fassociative-math -fno-signed-zeros -fno-trapping-math -fno-math-errno
                       -fno-strict-aliasing)

if(NOT SKBUILD_STATE STREQUAL "editable")  # a checkout reads jobs/ in place
  install(DIRECTORY jobs DESTINATION wrom_hpc FILES_MATCHING
          PATTERN "*.toml" PATTERN "*.msh" PATTERN "*.csv" PATTERN "*.sbatch"
          PATTERN "*-run" EXCLUDE PATTERN "river" EXCLUDE)
endif()

if(NOT SKBUILD)
  enable_testing()
  # The launcher must be that of the MPI which mpi4py loads, so look beside Python first.
  get_filename_component(python_folder "${Python_EXECUTABLE}" DIRECTORY)
  find_program(WROM_MPIEXEC NAMES mpiexec mpirun HINTS "${python_folder}" REQUIRED)
  set(pytest "${Python_EXECUTABLE}" -m pytest -q -p no:cacheprovider)

  # tests/run takes the label `quick`, and tests/run-long the label `long`.
  function(add_suite name label ranks)
    if(ranks)
      set(launcher "${WROM_MPIEXEC}" -n ${ranks})
    endif()
    add_test(NAME ${name} COMMAND ${launcher} ${pytest} ${ARGN}
             WORKING_DIRECTORY "${PROJECT_SOURCE_DIR}")
    # Open MPI 4 and 5 refuse more ranks than cores unless they are told otherwise.
    set_tests_properties(${name} PROPERTIES LABELS ${label} TIMEOUT 3600 ENVIRONMENT
      "OMPI_MCA_rmaps_base_oversubscribe=1;PRTE_MCA_rmaps_default_mapping_policy=:oversubscribe")
    if(ranks)
      set_tests_properties(${name} PROPERTIES PROCESSORS ${ranks} TIMEOUT 900)
    endif()
  endfunction()

  add_suite(solvers quick 0 tests/solvers -m "not slow")
  add_suite(hpc quick 0 tests/hpc -m "not slow")
  add_suite(mpi-2 quick 2 -x tests/mpi -m "not slow")

  # The service's tests are split, so that both cores have work to the end.
  set(cluster tests/hpc/test_cluster_faults.py tests/hpc/test_hosts.py tests/hpc/test_slurm.py)
  set(crossed tests/hpc/test_crossed_features.py)
  set(apart ${cluster} ${crossed})
  list(TRANSFORM apart PREPEND --ignore=)
  add_suite(hpc-long long 0 tests/hpc ${apart} -m slow)
  add_suite(solvers-long long 0 tests/solvers -m slow)
  add_suite(crossed long 0 ${crossed} -m slow)
  add_suite(cluster long 0 ${cluster} -m slow)
  add_suite(releases long 0 tests/release_1 tests/release_2)
  add_suite(mpi-1 long 1 -x tests/mpi)
  add_suite(mpi-2-long long 2 -x tests/mpi -m slow)
  add_suite(mpi-3 long 3 -x tests/mpi)
endif()
