# The CUDA kernels, in a library of their own, so that the CPU's loads whatever becomes of them.
#
# They are built if nvcc and an NVIDIA driver are both found. JAXQUEUE_CUDA=1 asks for them with no driver, as on a
# cluster's login node, and JAXQUEUE_CUDA=0 leaves them out.
set(JAXQUEUE_CUDA "$ENV{JAXQUEUE_CUDA}")
option(JAXQUEUE_NO_SPILLS "Fail if a CUDA kernel spills a register" OFF)
# Machine code for Turing (T4), and for Ampere, which Ada runs too. A later GPU's driver compiles the PTX at first use.
set(JAXQUEUE_CUDA_CODE "arch=compute_75,code=sm_75;arch=compute_80,code=[sm_80,compute_80]" CACHE STRING "nvcc's -gencode")

if(JAXQUEUE_SANITIZE OR (NOT JAXQUEUE_CUDA AND NOT JAXQUEUE_CUDA STREQUAL ""))
  return()
endif()
if(NOT JAXQUEUE_CUDA)
  # The kernel module, the same under WSL, and the device that a container is given.
  if(NOT (EXISTS /proc/driver/nvidia/version OR EXISTS /usr/lib/wsl/lib/libcuda.so.1 OR EXISTS /dev/nvidiactl))
    return()
  endif()
endif()

# nvcc 11.7 is the first with __grid_constant__.
find_program(NVCC nvcc HINTS ENV CUDA_HOME ENV CUDA_PATH PATHS /usr/local/cuda PATH_SUFFIXES bin)
file(WRITE "${CMAKE_BINARY_DIR}/probe.cu" "#include <cstdint>\n__global__ void probe(const __grid_constant__ int) {}\n")
set(nvcc "${NVCC}" -std=c++17 -ccbin "${CMAKE_CXX_COMPILER}" -Xcompiler=-fPIC,-fvisibility=hidden -shared)
execute_process(COMMAND ${nvcc} -arch=sm_80 probe.cu -o probe.so WORKING_DIRECTORY "${CMAKE_BINARY_DIR}"
                RESULT_VARIABLE failed OUTPUT_VARIABLE why ERROR_VARIABLE why)
if(failed)
  if(JAXQUEUE_CUDA)
    message(FATAL_ERROR "JAXQUEUE_CUDA is set, but no nvcc of 11.7 or later works here: ${failed} ${why}")
  endif()
  message(WARNING "There is an NVIDIA driver but no working nvcc, so the CUDA kernels are left out: ${failed} ${why}")
  return()
endif()

add_library(cuda_handlers OBJECT handlers.cc)
target_compile_definitions(cuda_handlers PRIVATE JQ_CUDA)
target_compile_options(cuda_handlers PRIVATE -O1)

list(TRANSFORM JAXQUEUE_CUDA_CODE PREPEND "-gencode=" OUTPUT_VARIABLE architectures)
file(GLOB sources CONFIGURE_DEPENDS *.h *.cc *.cu events/*)
if(NOT JAXQUEUE_CUDA)
  # Nobody asked for them, so a failure must not cost the CPU its kernel.
  set(or_go_on || "${CMAKE_COMMAND}" -E echo "The CUDA kernels did not build, and are left out")
endif()
# nvcc links too, as it knows where its own static runtime is. The library then needs only the driver.
add_custom_command(
  OUTPUT _cuda.so
  COMMAND ${nvcc} -O3 --threads 0 ${architectures} -DJQ_ISA=thread -DJQ_VECTOR_BYTES=4
          "$<$<BOOL:${JAXQUEUE_NO_SPILLS}>:-Xptxas=--verbose,--warn-on-spills,--warning-as-error>"
          "${CMAKE_CURRENT_SOURCE_DIR}/threads.cu" $<TARGET_OBJECTS:cuda_handlers> -Xlinker=--exclude-libs,ALL -o _cuda.so
          ${or_go_on}
  DEPENDS ${sources} cuda_handlers
  COMMAND_EXPAND_LISTS VERBATIM)
add_custom_target(cuda_kernels ALL DEPENDS _cuda.so)
install(PROGRAMS "${CMAKE_BINARY_DIR}/_cuda.so" DESTINATION jaxqueue/engine OPTIONAL)
