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

  # The service's tests are split, so that both cores have work to the end.
  set(cluster tests/hpc/test_cluster_faults.py tests/hpc/test_hosts.py tests/hpc/test_slurm.py)
  list(TRANSFORM cluster PREPEND --ignore= OUTPUT_VARIABLE not_cluster)
  add_test(NAME hpc COMMAND ${pytest} tests/hpc ${not_cluster})
  add_test(NAME solvers COMMAND ${pytest} tests/solvers)
  add_test(NAME cluster COMMAND ${pytest} ${cluster})
  add_test(NAME releases COMMAND ${pytest} tests/release_1 tests/release_2)
  set_tests_properties(hpc solvers cluster releases PROPERTIES
                       WORKING_DIRECTORY "${PROJECT_SOURCE_DIR}")
  foreach(ranks 1 2 3)
    add_test(NAME mpi-${ranks} COMMAND "${WROM_MPIEXEC}" -n ${ranks} ${pytest} -x tests/mpi
             WORKING_DIRECTORY "${PROJECT_SOURCE_DIR}")
    set_tests_properties(mpi-${ranks} PROPERTIES PROCESSORS ${ranks} TIMEOUT 900)
  endforeach()
  # Open MPI 4 and 5 refuse more ranks than cores unless they are told otherwise.
  set_tests_properties(hpc cluster releases mpi-2 mpi-3 PROPERTIES ENVIRONMENT
    "OMPI_MCA_rmaps_base_oversubscribe=1;PRTE_MCA_rmaps_default_mapping_policy=:oversubscribe")
endif()
